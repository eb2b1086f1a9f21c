package attach

import (
	"fmt"
	"os"
	"path/filepath"
)

// Serving says what a block device serves. The number is that of an nbd device
// or of one of its partitions, as in a file's st_dev or a device node's st_rdev.
// It reports false for any other device, and for one that another program
// connected.
func (h Host) Serving(major, minor uint32) (Attachment, bool) {
	number := fmt.Sprintf("%d:%d", major, minor)
	for _, name := range h.devices() {
		for _, part := range append(h.partitions(name), "") {
			if h.attribute(filepath.Join(name, part), "dev") == number {
				r, found := h.recorded(name)
				return r.Attachment, found
			}
		}
	}
	return Attachment{}, false
}

// partitions returns the names of a device's partitions, such as nbd0p1.
func (h Host) partitions(name string) []string {
	entries, _ := os.ReadDir(filepath.Join(h.SysBlock, name))
	var names []string
	for _, entry := range entries {
		if matched, _ := filepath.Match(name+"p[0-9]*", entry.Name()); matched {
			names = append(names, entry.Name())
		}
	}
	return names
}

// DeviceOf returns the path of the device that was connected with a token, or "".
func (h Host) DeviceOf(token string) string {
	for _, name := range h.devices() {
		if h.attribute(name, "backend") == backendPrefix+publicPart(token) {
			return filepath.Join(h.Dev, name)
		}
	}
	return ""
}

// List returns the attachments of a pool, failed ones included.
func (h Host) List(pool string) (attachments []Attachment) {
	for _, r := range h.recordsOf(pool) {
		attachments = append(attachments, r.Attachment)
	}
	return attachments
}
