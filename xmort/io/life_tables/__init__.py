"""Reading life tables, counts and scales of improvement.

``reading`` runs the steps. ``formats`` turns each source into ``Records``, or into sheets, whose
records ``sheet_records`` finds. ``selection`` applies the options, ``assemble`` builds the arrays,
and ``convert`` makes the life table or the counts.
"""
