"""Every rule about money. No I/O and no clock: facts and the time come in as arguments."""
