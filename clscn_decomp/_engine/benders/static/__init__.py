"""The subproblems of a static program, in which one recourse must suit all scenarios that are not violated."""
