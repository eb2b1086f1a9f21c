package device

// readOnly has only what it takes to look at a label and an owner's mark.
type readOnly struct {
	Device // nil
	read   func(p []byte, off int64) error
	size   int64
}

// ForLooking lets code that reads a device's label or its owner's mark look at
// something that is no device. Only ReadAt, Size and Close may be called, and
// Close does nothing.
func ForLooking(read func(p []byte, off int64) error, size int64) Device {
	return readOnly{read: read, size: size}
}

func (d readOnly) ReadAt(p []byte, off int64) error { return d.read(p, off) }
func (d readOnly) Size() (int64, error)             { return d.size, nil }
func (readOnly) Close() error                       { return nil }
