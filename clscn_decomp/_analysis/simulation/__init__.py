"""Planning without foresight: a design is run period by period, each time with a look ahead over some futures."""
