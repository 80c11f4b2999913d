"""The spellings of time, the readings that each allows, and the choice among those."""
