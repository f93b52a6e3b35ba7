# field, medium and, wherever the engine can follow the data, response.
defaults:
  - field
  - medium@plus.medium
  - response@plus.response
