# @package _global_
# train: the paper's recipe as its text gives it, with lengths in bohr.
defaults:
  - override /model: ridge
  - override /descriptor: power_spectrum
descriptor:
  length_unit: bohr
