//go:build !amd64

package vectorhash

// supported is empty, since the only assembly is for amd64.
var supported []kernel
