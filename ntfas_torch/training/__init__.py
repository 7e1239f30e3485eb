"""Training receivers and calibrating surfaces, through Lightning."""
