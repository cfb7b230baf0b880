package parquet

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"

	"github.com/quota/quota/internal/input/table"
)

var (
	protocol thrift.CompactProtocol

	errTooDeep = fmt.Errorf("it is nested deeper than the limit of %d levels", table.MaxDepth)
)

// checkFooter refuses one whose columns would take far more memory than their bytes.
func checkFooter(file io.ReaderAt, size int64) error {
	var trailer [4 + len(magic)]byte // the footer's length, and the magic
	end := size - int64(len(trailer))
	if _, err := file.ReadAt(trailer[:], max(end, 0)); err != nil || string(trailer[4:]) != magic {
		return errors.New("it has no footer")
	}
	length := int64(binary.LittleEndian.Uint32(trailer[:]))
	if length > min(end, mostPageBytes) {
		return errCutShort
	}
	encoded := make([]byte, length)
	if _, err := file.ReadAt(encoded, end-length); err != nil {
		return err
	}
	var footer format.FileMetaData
	if _, err := decodeThrift(encoded, &footer); err != nil {
		return err
	}
	columns, err := countColumns(footer.Schema)
	if err != nil {
		return err
	}
	for _, group := range footer.RowGroups {
		if len(group.Columns) != columns {
			return fmt.Errorf("a row group has %d of the %d columns", len(group.Columns), columns)
		}
	}
	return nil
}

// countColumns walks a schema, which lists each group before its children.
func countColumns(schema []format.SchemaElement) (columns int, err error) {
	var awaited []int32 // children, of each open group
	for _, element := range schema {
		if element.Type.Valid {
			columns++
		}
		if len(awaited) > 0 {
			awaited[len(awaited)-1]--
		}
		awaited = append(awaited, element.NumChildren.V)
		if len(awaited) > table.MaxDepth {
			return 0, errTooDeep
		}
		for len(awaited) > 0 && awaited[len(awaited)-1] <= 0 {
			awaited = awaited[:len(awaited)-1]
		}
	}
	return columns, nil
}

// decodeThrift reads the struct at the start of encoded, and returns its length. It first
// walks through it, since the decoder makes room for a list before it has seen the items.
func decodeThrift(encoded []byte, into any) (length int, err error) {
	r := protocol.NewReaderFromBytes(encoded)
	if err := skipThrift(r, thrift.STRUCT, 0); err != nil {
		return 0, err
	}
	return r.BytesRead(), thrift.NewDecoder(protocol.NewReaderFromBytes(encoded)).Decode(into)
}

// skipThrift knows the types that Parquet's structs have.
func skipThrift(r thrift.Reader, kind thrift.Type, depth int) (err error) {
	if depth > table.MaxDepth {
		return errTooDeep
	}
	switch kind {
	case thrift.TRUE, thrift.FALSE, thrift.I8:
		_, err = r.ReadInt8()
	case thrift.I16, thrift.I32, thrift.I64:
		_, err = r.ReadInt64()
	case thrift.DOUBLE:
		_, err = r.ReadFloat64()
	case thrift.BINARY:
		_, err = r.ReadBytes()
	case thrift.LIST:
		var list thrift.List
		for list, err = r.ReadList(); err == nil && list.Size > 0; list.Size-- {
			err = skipThrift(r, list.Type, depth+1)
		}
	case thrift.STRUCT:
		for err == nil {
			var field thrift.Field
			if field, err = r.ReadField(); err != nil || field.Type == thrift.STOP {
				break
			}
			if field.Type != thrift.TRUE && field.Type != thrift.FALSE { // Those are the value too.
				err = skipThrift(r, field.Type, depth+1)
			}
		}
	default:
		err = fmt.Errorf("a field has the unknown type %d", kind)
	}
	return err
}
