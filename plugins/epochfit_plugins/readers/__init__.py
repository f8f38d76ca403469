"""Readers of images and source lists."""
