"""Running a model over audio of any length.

Start with `separator`, for arrays, or `files`. Both stream their audio through `engine`.
`runner` makes the model's passes, and `stream` is for live audio.
"""
