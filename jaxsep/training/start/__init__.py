"""What a run needs before its first step: its data, stems for plain songs, and a cut model.

Start with `data`.
"""
