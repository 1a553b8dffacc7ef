"""What both mesh strategies build on: their protocol, the margin, and sampling."""
