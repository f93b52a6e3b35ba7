# All that follows from the densities alone. Entries under `plus` add their features.
defaults:
  - power_spectrum
  - monopoles@plus.monopoles
  - field@plus.field
  - medium@plus.medium
