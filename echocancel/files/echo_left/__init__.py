"""Where echo stays in the output, in files and pipes alike.

`finder` follows the far end through the output. Where the far end lacks the sound that was played, `gaps`
knows that from the survey, and `signature` hears the loudspeaker's path in what stays.

May import: engine, engine.stages.wide_search, files.lining_up, files.blocks
"""
