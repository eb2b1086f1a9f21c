package nbdserver

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"dedupvol/internal/nbd"
)

// maxContexts bounds the work that one BLOCK_STATUS can ask for.
const maxContexts = 64

// open makes name the connection's export. It stays open for later options, so
// that INFO, SET_META_CONTEXT and GO all speak of the same disk.
func (n *negotiation) open(name string) error {
	if n.disk != nil && n.disk.name == name {
		return nil
	}
	_ = n.closeDisk() // nothing was written, and a failure is logged
	var err error
	switch n.disk, err = n.openDisk(name); {
	case errors.Is(err, fs.ErrPermission):
		return refusal{nbd.ReplyPolicy, err.Error()}
	case err != nil:
		return refusal{nbd.ReplyUnknown, err.Error()}
	}
	if err := n.pinAgain(); err != nil {
		_ = n.closeDisk() // so that the next attempt is checked as well
		return refusal{nbd.ReplyUnknown, err.Error()}
	}
	return nil
}

func (n *negotiation) appendSizeAndFlags(b []byte) []byte {
	return wire.AppendUint16(wire.AppendUint64(b, uint64(n.disk.size)), uint16(n.disk.flags(n.structured)))
}

func (n *negotiation) exportName(data *optionData) error {
	name := data.text(len(data.rest))
	if err := data.finish(); err != nil {
		return err
	}
	if err := n.open(name); err != nil {
		return err
	}
	answer := n.appendSizeAndFlags(nil)
	if n.clientFlags&nbd.HandshakeNoZeroes == 0 {
		answer = append(answer, zeroes[:124]...)
	}
	n.negotiated.Store(true)
	return n.sender.send(answer)
}

func (n *negotiation) list(data *optionData) error {
	if err := data.finish(); err != nil {
		return err
	}
	names, err := n.listExports()
	if err != nil {
		return refusal{nbd.ReplyPolicy, err.Error()}
	}
	for _, name := range names {
		if !validString(name) {
			continue
		}
		if err := n.reply(nbd.ReplyServer, append(wire.AppendUint32(nil, uint32(len(name))), name...)); err != nil {
			return err
		}
	}
	return n.reply(nbd.ReplyAck, nil)
}

// info answers INFO and GO:
//
//	u32 length | name | u16 count | count x u16 type
func (n *negotiation) info(data *optionData) error {
	name, wantsName := data.string(), false
	for count := data.uint16(); count > 0 && data.err == nil; count-- {
		wantsName = data.uint16() == nbd.InfoName || wantsName
	}
	if err := data.finish(); err != nil {
		return err
	}
	if err := n.open(name); err != nil {
		return err
	}
	sizes := wire.AppendUint16(nil, nbd.InfoBlockSize)
	for _, size := range []uint32{1, blockBytes, maxPayloadBytes} {
		sizes = wire.AppendUint32(sizes, size)
	}
	facts := [][]byte{n.appendSizeAndFlags(wire.AppendUint16(nil, nbd.InfoExport)), sizes}
	if wantsName {
		facts = append(facts, append(wire.AppendUint16(nil, nbd.InfoName), name...))
	}
	for _, fact := range facts {
		if err := n.reply(nbd.ReplyInfo, fact); err != nil {
			return err
		}
	}
	n.negotiated.Store(n.option == nbd.OptionGo)
	return n.reply(nbd.ReplyAck, nil)
}

// metaContext answers LIST_META_CONTEXT and SET_META_CONTEXT:
//
//	u32 length | name | u32 count | count x (u32 length | query)
func (n *negotiation) metaContext(data *optionData) error {
	name, queries := data.string(), map[string]bool{}
	for count := data.uint32(); count > 0 && data.err == nil; count-- {
		queries[data.string()] = true
	}
	if err := data.finish(); err != nil {
		return err
	}
	selecting := n.option == nbd.OptionSetMetaContext
	if selecting && !n.structured {
		return refusal{nbd.ReplyInvalid, "meta contexts need structured replies"}
	}
	if err := n.open(name); err != nil {
		return err
	}
	matches := slices.DeleteFunc(n.disk.offeredContexts(), func(context string) bool {
		return !queries[context] && (selecting || !matchesWildcard(queries, context))
	})
	if selecting {
		if len(matches) > maxContexts {
			return refusal{nbd.ReplyTooBig, fmt.Sprintf("select at most %d meta contexts", maxContexts)}
		}
		identity, err := n.disk.pin(matches)
		if err != nil {
			return refusal{nbd.ReplyUnknown, err.Error()}
		}
		n.contexts, n.contextsFor, n.pinned = slices.Clone(matches), name, identity
	}
	for id, context := range matches {
		if !selecting {
			id = 0
		}
		if err := n.reply(nbd.ReplyMetaContext, append(wire.AppendUint32(nil, uint32(id)), context...)); err != nil {
			return err
		}
	}
	return n.reply(nbd.ReplyAck, nil)
}

func matchesWildcard(queries map[string]bool, context string) bool {
	namespace, _, _ := strings.Cut(context, ":")
	return len(queries) == 0 || queries[namespace+":"] || queries[bitmapContext] && strings.HasPrefix(context, bitmapContext)
}
