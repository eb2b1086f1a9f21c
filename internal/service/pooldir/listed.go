package pooldir

// ListedPaths returns what the device list names, including devices that a degraded
// pool does without. It returns none if the list cannot be read.
func (d Dir) ListedPaths() []string {
	paths, _ := d.readList()
	return paths
}
