"""What diffrax lacks, as its own kinds of solver, controller and adjoint; and periodic orbits."""
