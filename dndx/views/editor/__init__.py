"""The mask editor: a Bokeh application, served to this machine alone."""
