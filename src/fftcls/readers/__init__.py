"""Files and foreign objects to hist objects and models."""
