"""pyhf workspaces: `patches` edits the JSON, `schema` checks it, `build` interprets it."""
