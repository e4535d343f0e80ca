# What `receiver=FILE.safetensors` stands for: the file holds the rest.
weights: ???
