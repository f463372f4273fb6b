"""The mean field of Brunel & Wang (2001): equations A.12 to A.34 of Loh (2007)."""
