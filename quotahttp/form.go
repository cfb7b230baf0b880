package quotahttp

import (
	"bytes"
	"mime"
	"net/http"
)

// maxFormOverhead is how far a form's boundaries, headers and fields can reach
// beyond the user's room.
const maxFormOverhead = 64 << 10

// A formMeter finds how much of a multipart form is files, while the handler
// reads it. A [multipart.Reader] would have to pull the bytes itself. What the
// meter takes for overhead is bounded, so a form gains little by fooling it.
type formMeter struct {
	delimiter []byte
	pending   []byte // may be the start of a delimiter, or a part's header
	inHeader  bool
	inFile    bool
	closed    bool // the last delimiter has come

	scanned int64
	parsed  int64 // if the form was parsed before the middleware
}

// newFormMeter returns nil unless r's body is a multipart form.
func newFormMeter(r *http.Request) *formMeter {
	kind, params, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	if kind != "multipart/form-data" || params["boundary"] == "" {
		return nil
	}
	// What comes before the first delimiter counts, as the body may be no form.
	return &formMeter{delimiter: []byte("\r\n--" + params["boundary"]), pending: []byte("\r\n"), inFile: true}
}

func (f *formMeter) fileBytes() int64 { return max(f.scanned, f.parsed) }

func (f *formMeter) scan(p []byte) {
	if f.closed {
		return
	}
	f.pending = append(f.pending, p...)
	rest := f.pending
	for more := true; more; {
		if f.inHeader {
			rest, more = f.scanHeader(rest)
		} else {
			rest, more = f.scanContent(rest)
		}
	}
	f.pending = f.pending[:copy(f.pending, rest)]
}

func (f *formMeter) scanHeader(p []byte) (rest []byte, more bool) {
	if f.closed = bytes.HasPrefix(p, []byte("--")); f.closed {
		return nil, false
	}
	header, rest, found := bytes.Cut(p, []byte("\r\n\r\n"))
	if !found && len(p) < 8<<10 { // a longer header is taken for content
		return p, false
	}
	f.inHeader, f.inFile = false, bytes.Contains(header, []byte("filename"))
	return rest, true
}

func (f *formMeter) scanContent(p []byte) (rest []byte, more bool) {
	content, rest, found := bytes.Cut(p, f.delimiter)
	if !found {
		end := max(len(p)-len(f.delimiter), 0)
		content, rest = p[:end], p[end:]
	}
	if f.inFile {
		f.scanned += int64(len(content))
	}
	f.inHeader = found
	return rest, found
}

// parsedSize returns the bytes in a form that has been parsed from r's body.
func parsedSize(r *http.Request) (files, fields int64) {
	for name, values := range r.PostForm {
		for _, value := range values {
			fields += int64(len(name) + len(value))
		}
	}
	if r.MultipartForm != nil {
		for name, headers := range r.MultipartForm.File {
			for _, header := range headers {
				files, fields = files+header.Size, fields+int64(len(name))
			}
		}
	}
	return files, fields
}
