"""Every rule about money. No I/O, no clock and no JSON: events and the time are arguments."""
