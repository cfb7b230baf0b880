package quotahttp

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"encoding/binary"
	"io"
	"net/http"
)

// A frame of gRPC-Web or Connect starts with a byte of flags and its length.
const (
	framePrefixSize = 5
	compressedFlag  = 0x01
	connectEndFlag  = 0x02
	webTrailersFlag = 0x80
)

// maxLastFrame bounds the memory that a call's status can take.
const maxLastFrame = 1 << 20

// A frameScanner passes over the messages of an answer while it is written, and
// keeps the last frame, which has the status.
type frameScanner struct {
	protocol protocol
	text     []byte // base64 that does not yet fill a group of four

	prefix  []byte // of the frame under way
	missing int64  // bytes of that frame
	ended   bool   // the last frame is whole
	last    []byte
}

// newFrameScanner returns nil unless an answer can have its status in its body.
func newFrameScanner(answer http.Header) *frameScanner {
	if p := protocolOf(answer); p != plainHTTP && p != grpc {
		return &frameScanner{protocol: p}
	}
	return nil
}

func (f *frameScanner) scan(p []byte) {
	if f.protocol == grpcWebText {
		p = f.decode(p)
	}
	for len(p) > 0 && !f.ended {
		if len(f.prefix) < framePrefixSize {
			p = f.scanPrefix(p)
		} else {
			p = f.scanContent(p)
		}
	}
}

// decode goes group by group, since padding can come in the middle of the text.
func (f *frameScanner) decode(p []byte) (decoded []byte) {
	f.text = append(f.text, p...)
	for ; len(f.text) >= 4; f.text = f.text[4:] {
		decoded, _ = base64.StdEncoding.AppendDecode(decoded, f.text[:4]) // bad text ends in no status
	}
	return decoded
}

func (f *frameScanner) scanPrefix(p []byte) (rest []byte) {
	n := min(framePrefixSize-len(f.prefix), len(p))
	f.prefix = append(f.prefix, p[:n]...)
	if len(f.prefix) == framePrefixSize {
		f.missing = int64(binary.BigEndian.Uint32(f.prefix[1:]))
	}
	return p[n:]
}

func (f *frameScanner) scanContent(p []byte) (rest []byte) {
	n := min(f.missing, int64(len(p)))
	f.missing -= n
	if f.prefix[0]&(connectEndFlag|webTrailersFlag) != 0 {
		f.last = append(f.last, p[:min(int(n), maxLastFrame-len(f.last))]...)
		f.ended = f.missing == 0
	} else if f.missing == 0 {
		f.prefix = f.prefix[:0]
	}
	return p[n:]
}

// code returns the call's status, or "" if it is missing, too large, or
// compressed with something other than gzip.
func (f *frameScanner) code() string {
	if !f.ended {
		return ""
	}
	frame := f.last
	if f.prefix[0]&compressedFlag != 0 {
		frame = gunzip(frame)
	}
	if f.protocol == connectStream {
		return codeInConnectEnd(frame)
	}
	return codeInWebTrailers(frame)
}

// gunzip returns as much as it can read.
func gunzip(frame []byte) []byte {
	reader, err := gzip.NewReader(bytes.NewReader(frame))
	if err != nil {
		return nil
	}
	text, _ := io.ReadAll(io.LimitReader(reader, maxLastFrame))
	return text
}
