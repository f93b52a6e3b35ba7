"""Files that describe one crystal, as databases and electronic-structure codes write them."""
