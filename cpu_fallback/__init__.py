"""The CPU back ends of gpufair: arrays in, arrays out. Nothing here imports gpufair."""
