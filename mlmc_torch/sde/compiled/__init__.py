"""Steps compiled with their noise, to C++ or through ``torch.compile``."""
