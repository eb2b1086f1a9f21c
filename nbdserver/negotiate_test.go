package nbdserver

import (
	"fmt"
	"strings"
	"testing"
)

func TestListAndInfo(t *testing.T) {
	snapshot := newFeatured(512)
	snapshot.readOnly = true
	f := serveAll(t, map[string]Export{"a": newMemory(1001), "b": newFeatured(4096), "b@1": snapshot, "bad\x00": snapshot}, Options{})
	c := f.dial().greet(3)
	equalSlices(t, "list", c.expect(optionList, nil, replyAck), []string{"\x00\x00\x00\x01a", "\x00\x00\x00\x01b", "\x00\x00\x00\x03b@1"})
	expectInfo := func(name string, size uint64, flags uint16) {
		t.Helper()
		equalSlices(t, name, c.expect(optionInfo, infoData(name, 99, infoName), replyAck), []string{
			string(wire.AppendUint16(wire.AppendUint64([]byte{0, 0}, size), flags)),
			"\x00\x03" + "\x00\x00\x00\x01" + "\x00\x00\x10\x00" + "\x02\x00\x00\x00",
			"\x00\x01" + name,
		})
	}
	expectInfo("a", 1001, 0b1001_0100_1101)
	expectInfo("b@1", 512, 0b0101_0000_1111)
	c.expect(optionStructuredReply, nil, replyAck)
	expectInfo("b", 4096, 0b1101_1110_1101)
	equal(t, "closes of the export left behind", snapshot.closes.Load(), 1)
	c.expect(optionAbort, []byte("ignored"), replyAck)
	c.expectClosed()
}

func TestBadOptionsLeaveTheConnectionUsable(t *testing.T) {
	c := serve(t, newMemory(4096), Options{}).dial().greet(3)
	for _, bad := range []struct {
		option option
		data   []byte
		want   optionReply
	}{
		{11, nil, replyUnsupported},
		{999, make([]byte, 100_000), replyUnsupported},
		{optionList, []byte{1}, replyInvalid},
		{optionStructuredReply, []byte{1}, replyInvalid},
		{optionStartTLS, []byte{1}, replyInvalid},
		{optionStartTLS, nil, replyPolicy},
		{optionGo, nil, replyInvalid},
		{optionGo, []byte{0xff, 0xff, 0xff, 0xff, 0, 0}, replyInvalid},
		{optionGo, []byte{0, 0, 0, 0, 0, 2, 0, 3}, replyInvalid},
		{optionGo, append(infoData(""), 0), replyInvalid},
		{optionGo, infoData("\xff"), replyInvalid},
		{optionGo, infoData("a\x00"), replyInvalid},
		{optionGo, infoData("missing"), replyUnknown},
		{optionGo, infoData(strings.Repeat("é", 2048)), replyUnknown},
		{optionGo, infoData(strings.Repeat("x", 4097)), replyTooBig},
		{optionGo, make([]byte, maxOptionBytes+1), replyTooBig},
		{optionSetMetaContext, metaData("", allocationContext), replyInvalid},
		{optionListMetaContext, []byte{0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff}, replyInvalid},
		{optionListMetaContext, metaData("missing"), replyUnknown},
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
	c.put(optionHeader(optionGo, 1<<32-1))
	equal(t, "reply to a huge option", c.optionAnswer(optionGo).kind, replyTooBig)
	c.expectClosed()
	equal(t, "dropped", f.Stats().Dropped, 3)
}

func TestExportName(t *testing.T) {
	f := serveAll(t, map[string]Export{"a": newMemory(4096)}, Options{})
	for flags, padding := range map[uint32]int{0: 124, 1: 124, 3: 0} {
		c := f.dial().greet(flags)
		c.put(encodeOption(optionExportName, []byte("a")))
		equal(t, "size", wire.Uint64(c.take(10+padding)), 4096)
		c.store(0, []byte("alive"))
	}
	c := f.dial().greet(3)
	c.put(encodeOption(optionExportName, []byte("missing")))
	c.expectClosed()
}

func TestMetaContextQueries(t *testing.T) {
	export := newFeatured(4096)
	export.bitmaps = map[string][]Extent{"mon": nil, "tue": nil}
	f := serve(t, export, Options{})
	c := f.dial().greet(3)
	c.expect(optionStructuredReply, nil, replyAck)
	const id0, id1, base, mon, tue = "\x00\x00\x00\x00", "\x00\x00\x00\x01", "base:allocation", "qemu:dirty-bitmap:mon", "qemu:dirty-bitmap:tue"
	for _, q := range []struct {
		option        option
		queries, want []string
	}{
		{optionListMetaContext, nil, []string{id0 + base, id0 + mon, id0 + tue}},
		{optionListMetaContext, []string{"base:"}, []string{id0 + base}},
		{optionListMetaContext, []string{"qemu:"}, []string{id0 + mon, id0 + tue}},
		{optionListMetaContext, []string{"qemu:dirty-bitmap:", mon}, []string{id0 + mon, id0 + tue}},
		{optionListMetaContext, []string{"x-other:", "qemu:dirty-bitmap:m"}, nil},
		{optionSetMetaContext, nil, nil},
		{optionSetMetaContext, []string{"base:", "qemu:", "qemu:dirty-bitmap:"}, nil},
		{optionSetMetaContext, []string{tue, base, tue, "qemu:dirty-bitmap:wed"}, []string{id0 + base, id1 + tue}},
	} {
		equalSlices(t, fmt.Sprint(q.queries), c.expect(q.option, metaData("", q.queries...), replyAck), q.want)
	}
	c.expect(optionInfo, infoData(""), replyAck)
	c.expect(optionGo, infoData(""), replyAck)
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
		"malformed":      func(c *client) { c.expect(optionSetMetaContext, []byte{1}, replyInvalid) },
		"too many":       func(c *client) { c.expect(optionSetMetaContext, metaData("", tooMany...), replyTooBig) },
		"another export": func(c *client) { c.expect(optionSetMetaContext, metaData("other", allocationContext), replyAck) },
	} {
		c := f.dial().greet(3)
		c.expect(optionStructuredReply, nil, replyAck)
		c.expect(optionSetMetaContext, metaData("", allocationContext), replyAck)
		next(c)
		equal(t, why, c.enter(true).do(CommandBlockStatus, 0, 0, 4096).code, codeInvalid)
	}
}
