package nbdserver

import (
	"fmt"
	"strings"
)

// BitmapPinner is a [DirtyTracker] whose names can come to mean something else,
// as when a snapshot is deleted and another takes its name.
type BitmapPinner interface {
	// PinDirtyBitmaps is called during negotiation with the bitmaps that the
	// client selects, which may be none. Until the next call, or Close, Dirty
	// must answer for what those names mean now.
	//
	// If the client looks at another export and comes back, the bitmaps are
	// pinned again on the new Export. The client is refused unless identity is
	// the same as before, so it must differ whenever the answers could.
	PinDirtyBitmaps(bitmaps []string) (identity string, err error)
}

// pin fixes the meaning of the dirty bitmaps among contexts.
func (d *disk) pin(contexts []string) (identity string, err error) {
	pinner, ok := d.export.(BitmapPinner)
	if !ok {
		return "", nil
	}
	var bitmaps []string
	for _, context := range contexts {
		if bitmap, ok := strings.CutPrefix(context, bitmapContext); ok {
			bitmaps = append(bitmaps, bitmap)
		}
	}
	return pinner.PinDirtyBitmaps(bitmaps)
}

// pinAgain carries the client's selection over to an export that was reopened.
func (n *negotiation) pinAgain() error {
	if len(n.contexts) == 0 || n.disk.name != n.contextsFor {
		return nil
	}
	identity, err := n.disk.pin(n.contexts)
	if err == nil && identity != n.pinned {
		err = fmt.Errorf("the dirty bitmaps of %q have been replaced since they were selected", n.disk.name)
	}
	return err
}
