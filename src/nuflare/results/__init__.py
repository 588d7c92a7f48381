"""The results of the analyses, and the files that keep them."""
