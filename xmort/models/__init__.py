"""Mortality models. Arrays in, arrays out."""
