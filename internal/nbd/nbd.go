// Package nbd declares the numbers of the Network Block Device protocol, for the
// server and the client. It imports nothing, so that nbdserver stays usable alone.
package nbd

const (
	// Port is the TCP port that is registered for NBD.
	Port = "10809"
	// MaxStringBytes bounds an export's name, and every other text.
	MaxStringBytes = 4096
	// RequestBytes is the length of a request without its data.
	RequestBytes = 28
	// SimpleReplyBytes is the length of a simple reply without its data.
	SimpleReplyBytes = 16
)

// The magic numbers that begin each kind of message.
const (
	MagicGreeting    uint64 = 0x4e42444d41474943
	MagicOption      uint64 = 0x49484156454f5054
	MagicOptionReply uint64 = 0x0003e889045565a9
	MagicRequest     uint32 = 0x25609513
	MagicSimpleReply uint32 = 0x67446698
	MagicChunk       uint32 = 0x668e33ef
)

// The flags of the greeting, and of the client's answer to it.
const (
	HandshakeFixedNewstyle = 1 << 0
	HandshakeNoZeroes      = 1 << 1
)

// Option is what a client asks for during negotiation.
type Option uint32

const (
	OptionExportName      Option = 1
	OptionAbort           Option = 2
	OptionList            Option = 3
	OptionStartTLS        Option = 5
	OptionInfo            Option = 6
	OptionGo              Option = 7
	OptionStructuredReply Option = 8
	OptionListMetaContext Option = 9
	OptionSetMetaContext  Option = 10
)

// OptionReply is the kind of an answer to an option. Errors have the top bit set.
type OptionReply uint32

const (
	ReplyAck         OptionReply = 1
	ReplyServer      OptionReply = 2
	ReplyInfo        OptionReply = 3
	ReplyMetaContext OptionReply = 4
	ReplyUnsupported OptionReply = 1<<31 + 1
	ReplyPolicy      OptionReply = 1<<31 + 2
	ReplyInvalid     OptionReply = 1<<31 + 3
	ReplyTLSRequired OptionReply = 1<<31 + 5
	ReplyUnknown     OptionReply = 1<<31 + 6
	ReplyShutdown    OptionReply = 1<<31 + 7
	ReplyTooBig      OptionReply = 1<<31 + 9
)

// The kinds of fact in a ReplyInfo.
const (
	InfoExport    uint16 = 0
	InfoName      uint16 = 1
	InfoBlockSize uint16 = 3
)

// ExportFlags say what an export can do.
type ExportFlags uint16

const (
	ExportHasFlags    ExportFlags = 1 << 0
	ExportReadOnly    ExportFlags = 1 << 1
	ExportFlush       ExportFlags = 1 << 2
	ExportFUA         ExportFlags = 1 << 3
	ExportRotational  ExportFlags = 1 << 4
	ExportTrim        ExportFlags = 1 << 5
	ExportWriteZeroes ExportFlags = 1 << 6
	ExportDF          ExportFlags = 1 << 7
	ExportMultiConn   ExportFlags = 1 << 8
	ExportCache       ExportFlags = 1 << 10
	ExportFastZero    ExportFlags = 1 << 11
)

// CommandFlags modify a request.
type CommandFlags uint16

const (
	FlagFUA      CommandFlags = 1 << 0
	FlagNoHole   CommandFlags = 1 << 1
	FlagDF       CommandFlags = 1 << 2
	FlagReqOne   CommandFlags = 1 << 3
	FlagFastZero CommandFlags = 1 << 4
)

// ChunkType is the kind of one part of a structured reply.
type ChunkType uint16

const (
	ChunkNone        ChunkType = 0
	ChunkData        ChunkType = 1
	ChunkHole        ChunkType = 2
	ChunkBlockStatus ChunkType = 5
	ChunkError       ChunkType = 1<<15 + 1
)

// IsError reports whether the chunk begins with an error code.
func (t ChunkType) IsError() bool { return t&(1<<15) != 0 }

// ChunkFlagDone marks the last chunk of a reply.
const ChunkFlagDone = 1 << 0

// AllocationContext is the meta context that tells of holes. Its extents have these flags.
const (
	AllocationContext = "base:allocation"

	StateHole = 1 << 0 // not allocated
	StateZero = 1 << 1 // reads as zeroes
)

// ErrorCode is an error on the wire. The numbers are the protocol's, not the host's.
type ErrorCode uint32

const (
	CodeOK           ErrorCode = 0
	CodePermission   ErrorCode = 1
	CodeIO           ErrorCode = 5
	CodeInvalid      ErrorCode = 22
	CodeNoSpace      ErrorCode = 28
	CodeOverflow     ErrorCode = 75
	CodeNotSupported ErrorCode = 95
	CodeShutdown     ErrorCode = 108
)

// Command is the kind of a request.
type Command uint16

const (
	CommandRead        Command = 0
	CommandWrite       Command = 1
	CommandDisconnect  Command = 2
	CommandFlush       Command = 3
	CommandTrim        Command = 4
	CommandCache       Command = 5
	CommandWriteZeroes Command = 6
	CommandBlockStatus Command = 7
)

// ChangesData reports whether the command alters the export.
func (c Command) ChangesData() bool {
	return c == CommandWrite || c == CommandTrim || c == CommandWriteZeroes
}
