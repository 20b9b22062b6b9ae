"""Matplotlib figures. `jfbayes.plot` is their public face."""
