"""The preconditioners: Adam's, and Adam's in the eigenbases of a matrix's gradients."""
