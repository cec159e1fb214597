"""Runs models over populations and origins."""
