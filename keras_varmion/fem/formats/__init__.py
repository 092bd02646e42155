"""Each kind of mesh file, read into `Contents`. `fem.cleaning` makes a mesh of that."""
