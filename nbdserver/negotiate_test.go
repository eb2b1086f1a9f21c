package nbdserver

import (
	"fmt"
	"strings"
	"testing"

	"dedupvol/internal/nbd"
)

func TestListAndInfo(t *testing.T) {
	snapshot := newFeatured(512)
	snapshot.readOnly = true
	f := serveAll(t, map[string]Export{"a": newMemory(1001), "b": newFeatured(4096), "b@1": snapshot, "bad\x00": snapshot}, Options{})
	c := f.dial().greet(3)
	equalSlices(t, "list", c.expect(nbd.OptionList, nil, nbd.ReplyAck), []string{"\x00\x00\x00\x01a", "\x00\x00\x00\x01b", "\x00\x00\x00\x03b@1"})
	expectInfo := func(name string, size uint64, flags uint16) {
		t.Helper()
		equalSlices(t, name, c.expect(nbd.OptionInfo, infoData(name, 99, nbd.InfoName), nbd.ReplyAck), []string{
			string(wire.AppendUint16(wire.AppendUint64([]byte{0, 0}, size), flags)),
			"\x00\x03" + "\x00\x00\x00\x01" + "\x00\x00\x10\x00" + "\x02\x00\x00\x00",
			"\x00\x01" + name,
		})
	}
	expectInfo("a", 1001, 0b1001_0100_1101)
	expectInfo("b@1", 512, 0b0101_0000_1111)
	c.expect(nbd.OptionStructuredReply, nil, nbd.ReplyAck)
	expectInfo("b", 4096, 0b1101_1110_1101)
	equal(t, "closes of the export left behind", snapshot.closes.Load(), 1)
	c.expect(nbd.OptionAbort, []byte("ignored"), nbd.ReplyAck)
	c.expectClosed()
}

func TestBadOptionsLeaveTheConnectionUsable(t *testing.T) {
	c := serve(t, newMemory(4096), Options{}).dial().greet(3)
	for _, bad := range []struct {
		option nbd.Option
		data   []byte
		want   nbd.OptionReply
	}{
		{11, nil, nbd.ReplyUnsupported},
		{999, make([]byte, 100_000), nbd.ReplyUnsupported},
		{nbd.OptionList, []byte{1}, nbd.ReplyInvalid},
		{nbd.OptionStructuredReply, []byte{1}, nbd.ReplyInvalid},
		{nbd.OptionStartTLS, []byte{1}, nbd.ReplyInvalid},
		{nbd.OptionStartTLS, nil, nbd.ReplyPolicy},
		{nbd.OptionGo, nil, nbd.ReplyInvalid},
		{nbd.OptionGo, []byte{0xff, 0xff, 0xff, 0xff, 0, 0}, nbd.ReplyInvalid},
		{nbd.OptionGo, []byte{0, 0, 0, 0, 0, 2, 0, 3}, nbd.ReplyInvalid},
		{nbd.OptionGo, append(infoData(""), 0), nbd.ReplyInvalid},
		{nbd.OptionGo, infoData("\xff"), nbd.ReplyInvalid},
		{nbd.OptionGo, infoData("a\x00"), nbd.ReplyInvalid},
		{nbd.OptionGo, infoData("missing"), nbd.ReplyUnknown},
		{nbd.OptionGo, infoData(strings.Repeat("é", 2048)), nbd.ReplyUnknown},
		{nbd.OptionGo, infoData(strings.Repeat("x", 4097)), nbd.ReplyTooBig},
		{nbd.OptionGo, make([]byte, maxOptionBytes+1), nbd.ReplyTooBig},
		{nbd.OptionSetMetaContext, metaData("", allocationContext), nbd.ReplyInvalid},
		{nbd.OptionListMetaContext, []byte{0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff}, nbd.ReplyInvalid},
		{nbd.OptionListMetaContext, metaData("missing"), nbd.ReplyUnknown},
	} {
		c.expect(bad.option, bad.data, bad.want)
	}
	c.enter(false).store(0, []byte("alive"))
}

func TestBrokenNegotiationIsDropped(t *testing.T) {
	f := serve(t, newMemory(4096), Options{})
	f.dial().greet(7).expectClosed()

	c := f.dial().greet(3)
	c.put([]byte("GET / HTTP/1.1\r\n"))
	c.expectClosed()

	c = f.dial().greet(3)
	c.put(optionHeader(nbd.OptionGo, 1<<32-1))
	equal(t, "reply to a huge option", c.optionAnswer(nbd.OptionGo).kind, nbd.ReplyTooBig)
	c.expectClosed()
	equal(t, "dropped", f.Stats().Dropped, 3)
}

func TestExportName(t *testing.T) {
	f := serveAll(t, map[string]Export{"a": newMemory(4096)}, Options{})
	for flags, padding := range map[uint32]int{0: 124, 1: 124, 3: 0} {
		c := f.dial().greet(flags)
		c.put(encodeOption(nbd.OptionExportName, []byte("a")))
		equal(t, "size", wire.Uint64(c.take(10+padding)), 4096)
		c.store(0, []byte("alive"))
	}
	c := f.dial().greet(3)
	c.put(encodeOption(nbd.OptionExportName, []byte("missing")))
	c.expectClosed()
}

func TestMetaContextQueries(t *testing.T) {
	export := newFeatured(4096)
	export.bitmaps = map[string][]Extent{"mon": nil, "tue": nil}
	f := serve(t, export, Options{})
	c := f.dial().greet(3)
	c.expect(nbd.OptionStructuredReply, nil, nbd.ReplyAck)
	const id0, id1, base, mon, tue = "\x00\x00\x00\x00", "\x00\x00\x00\x01", "base:allocation", "qemu:dirty-bitmap:mon", "qemu:dirty-bitmap:tue"
	for _, q := range []struct {
		option        nbd.Option
		queries, want []string
	}{
		{nbd.OptionListMetaContext, nil, []string{id0 + base, id0 + mon, id0 + tue}},
		{nbd.OptionListMetaContext, []string{"base:"}, []string{id0 + base}},
		{nbd.OptionListMetaContext, []string{"qemu:"}, []string{id0 + mon, id0 + tue}},
		{nbd.OptionListMetaContext, []string{"qemu:dirty-bitmap:", mon}, []string{id0 + mon, id0 + tue}},
		{nbd.OptionListMetaContext, []string{"x-other:", "qemu:dirty-bitmap:m"}, nil},
		{nbd.OptionSetMetaContext, nil, nil},
		{nbd.OptionSetMetaContext, []string{"base:", "qemu:", "qemu:dirty-bitmap:"}, nil},
		{nbd.OptionSetMetaContext, []string{tue, base, tue, "qemu:dirty-bitmap:wed"}, []string{id0 + base, id1 + tue}},
	} {
		equalSlices(t, fmt.Sprint(q.queries), c.expect(q.option, metaData("", q.queries...), nbd.ReplyAck), q.want)
	}
	c.expect(nbd.OptionInfo, infoData(""), nbd.ReplyAck)
	c.expect(nbd.OptionGo, infoData(""), nbd.ReplyAck)
	equal(t, "opens", f.backend.opens.Load(), 1)
}

func TestSelectionIsDiscarded(t *testing.T) {
	export := newFeatured(4096)
	export.bitmaps = map[string][]Extent{}
	var tooMany []string
	for i := range maxContexts + 1 {
		export.bitmaps[fmt.Sprint(i)] = nil
		tooMany = append(tooMany, fmt.Sprint(bitmapContext, i))
	}
	f := serveAll(t, map[string]Export{"": export, "other": export}, Options{})
	for why, next := range map[string]func(*client){
		"malformed": func(c *client) { c.expect(nbd.OptionSetMetaContext, []byte{1}, nbd.ReplyInvalid) },
		"too many":  func(c *client) { c.expect(nbd.OptionSetMetaContext, metaData("", tooMany...), nbd.ReplyTooBig) },
		"another export": func(c *client) {
			c.expect(nbd.OptionSetMetaContext, metaData("other", allocationContext), nbd.ReplyAck)
		},
	} {
		c := f.dial().greet(3)
		c.expect(nbd.OptionStructuredReply, nil, nbd.ReplyAck)
		c.expect(nbd.OptionSetMetaContext, metaData("", allocationContext), nbd.ReplyAck)
		next(c)
		equal(t, why, c.enter(true).do(CommandBlockStatus, 0, 0, 4096).code, nbd.CodeInvalid)
	}
}
