package nbdserver

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"

	"dedupvol/internal/nbd"
)

// pinning is an export whose bitmaps have the identity that a test stores. With
// none stored they are gone.
type pinning struct {
	*featured
	identity, pinned atomic.Pointer[string]
}

func (p *pinning) PinDirtyBitmaps(bitmaps []string) (string, error) {
	identity := p.identity.Load()
	if identity == nil {
		return "", errors.New("the bitmap is gone")
	}
	p.pinned.Store(new(strings.Join(bitmaps, " ")))
	return *identity, nil
}

func TestBitmapsArePinnedWhenSelected(t *testing.T) {
	export := &pinning{featured: newFeatured(1000)}
	export.bitmaps = map[string][]Extent{"mon": nil, "tue": nil}
	f := serveAll(t, map[string]Export{"": export, "other": newMemory(10)}, Options{})
	selection := metaData("", allocationContext, bitmapContext+"tue")

	for name, test := range map[string]struct {
		identityOnReturn *string
		want             nbd.OptionReply
	}{"same": {new("first"), nbd.ReplyAck}, "replaced": {new("second"), nbd.ReplyUnknown}, "gone": {nil, nbd.ReplyUnknown}} {
		t.Log(name)
		export.identity.Store(new("first"))
		export.pinned.Store(new("nothing"))
		c := f.dial().greet(3)
		c.expect(nbd.OptionStructuredReply, nil, nbd.ReplyAck)
		c.expect(nbd.OptionListMetaContext, metaData(""), nbd.ReplyAck)
		equal(t, "pinned by a listing", *export.pinned.Load(), "nothing")
		c.expect(nbd.OptionSetMetaContext, selection, nbd.ReplyAck)
		equal(t, "pinned by a selection", *export.pinned.Load(), "tue")

		c.expect(nbd.OptionInfo, infoData("other"), nbd.ReplyAck)
		export.identity.Store(test.identityOnReturn)
		c.expect(nbd.OptionInfo, infoData(""), test.want)
		c.expect(nbd.OptionGo, infoData(""), test.want)
	}

	export.identity.Store(nil)
	c := f.dial().greet(3)
	c.expect(nbd.OptionStructuredReply, nil, nbd.ReplyAck)
	c.expect(nbd.OptionSetMetaContext, selection, nbd.ReplyUnknown)
}
