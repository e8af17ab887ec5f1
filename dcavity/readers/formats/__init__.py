"""The formats that say what they hold. `readers/read.py` tells them apart."""
