"""A scheme's valuation as a workbook and a page, with what a reviewer needs to check it."""
