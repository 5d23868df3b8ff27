-- What Wireshark gives to a plugin.
read_globals = { "Proto", "ProtoExpert", "ProtoField", "base", "expert" }
max_line_length = 125
