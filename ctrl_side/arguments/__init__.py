"""What users pass, checked and turned into the frozen data of `equations`."""
