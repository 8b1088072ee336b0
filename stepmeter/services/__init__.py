"""What Stepmeter does, one module for each subject. `Stepmeter` hands them out."""
