"""Cube and XSF files, and folders of them."""
