"""Why an instance has no plan: `proofs` by arithmetic before a solve, `diagnosis` by trial solves after one."""
