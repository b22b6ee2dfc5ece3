"""Parts of the field: choosing them, padding them, cutting them out and stitching them back."""
