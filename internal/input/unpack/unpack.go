// Package unpack gets the text out of a file, whether or not it is compressed.
// It refuses, by name, the codecs that it cannot read and the formats that are
// no text.
package unpack

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
)

const (
	bufferSize = 64 << 10
	// A pipe is waited on for no more than leastHead bytes.
	leastHead, mostHead = 4, 512

	// Past freeExpansion bytes, data may expand maxExpansion times.
	maxExpansion  = 500
	freeExpansion = 32 << 20
)

// A Text is the content of a file. It holds nothing that needs closing.
type Text struct {
	io.Reader
	// Head is the first four bytes or more, unless there are fewer.
	Head []byte
	// Codec is empty for text that was not compressed.
	Codec string
}

// Open knows a codec or format by its first bytes, and goes by the file's name
// only for those that have no such mark.
func Open(name string, r io.Reader) (Text, error) {
	packed := &meter{Reader: r}
	buffered, head, err := peek(packed)
	if err != nil {
		return Text{}, err
	}
	c := codecOf(name, head)
	if c == nil {
		return Text{Reader: buffered, Head: head}, refuseForeign(name, head)
	}
	if buffered, head, err = peek(&decoder{codec: c, packed: packed, input: buffered}); err != nil {
		return Text{}, err
	}
	if inner := codecOf("", head); inner != nil {
		return Text{}, fmt.Errorf("it is compressed twice, with %s inside %s: unpack it first", inner.name, c.name)
	}
	if len(head) > 0 {
		if err := refuseForeign("", head); err != nil {
			return Text{}, fmt.Errorf("inside its %s, %w", c.name, err)
		}
	}
	return Text{Reader: buffered, Head: head, Codec: c.name}, nil
}

func peek(r io.Reader) (*bufio.Reader, []byte, error) {
	buffered := bufio.NewReaderSize(r, bufferSize)
	head, err := buffered.Peek(leastHead)
	if errors.Is(err, io.EOF) { // A terminal would wait if it were read again.
		return bufio.NewReader(bytes.NewReader(head)), head, nil
	} else if err != nil {
		return nil, nil, err
	}
	head, _ = buffered.Peek(min(buffered.Buffered(), mostHead))
	return buffered, bytes.Clone(head), nil
}

// A meter counts bytes, and keeps the failure of a read apart from damage.
type meter struct {
	io.Reader
	count int64
	err   error
}

func (m *meter) Read(p []byte) (int, error) {
	n, err := m.Reader.Read(p)
	if m.count += int64(n); !errors.Is(err, io.EOF) {
		m.err = err
	}
	return n, err
}

// A decoder reads each of the streams that were joined into a file.
type decoder struct {
	codec    *codec
	packed   *meter
	input    *bufio.Reader
	stream   io.Reader // nil between streams
	unpacked int64
}

func (d *decoder) Read(p []byte) (n int, err error) {
	if d.unpacked > max(freeExpansion, maxExpansion*d.packed.count) {
		return 0, fmt.Errorf("the %s data expands more than the limit of %d times: if you trust it, unpack it first", d.codec.name, maxExpansion)
	}
	for n == 0 && err == nil && len(p) > 0 {
		if d.stream == nil {
			if err := skipPadding(d.input); err != nil {
				return 0, err
			}
			if d.stream, err = d.codec.open(d.input); err != nil {
				d.stream = nil
				break
			}
		}
		if n, err = d.stream.Read(p); errors.Is(err, io.EOF) {
			d.stream, err = nil, nil
		}
	}
	d.unpacked += int64(n)
	return n, d.explain(err)
}

// skipPadding passes over the zeros that fill a last block.
func skipPadding(r *bufio.Reader) error {
	for {
		switch b, err := r.ReadByte(); {
		case err != nil:
			return err
		case b != 0:
			return r.UnreadByte()
		}
	}
}

func (d *decoder) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case d.packed.err != nil:
		return d.packed.err
	case needsOptions(err):
		return fmt.Errorf("the %s data needs a dictionary, or a window over %d MiB: unpack it first", d.codec.name, maxWindow>>20)
	case errors.Is(err, io.EOF):
		err = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("the %s data is damaged or cut short: %w", d.codec.name, err)
}
