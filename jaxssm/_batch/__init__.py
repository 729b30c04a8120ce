"""Many fits at once: chunks, pooling, devices and rolling origins."""
