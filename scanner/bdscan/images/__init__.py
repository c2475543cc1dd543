"""Files to uint8 images and labels; preprocessing and its inference."""
