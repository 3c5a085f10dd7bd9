"""What the bytes of a container tell, where a decoder would misread them. Start with `parts`."""
