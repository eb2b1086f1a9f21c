// Package bench times the driver's calls in a small pool and a large one. See `make bench-csi`.
package bench
