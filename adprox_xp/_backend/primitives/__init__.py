"""Small pieces of array work: each in its portable form, with the choice of a quicker one."""
