"""Files and folders that hold many arrays or files, and are written back in their own form."""
