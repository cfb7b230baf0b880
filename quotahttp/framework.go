package quotahttp

// This file has all that the package knows of echo and gin. It imports neither,
// and knows their writers by their methods. The tests with the real ones are in
// examples/frameworks.

import (
	"bufio"
	"net"
	"net/http"
	"reflect"
)

// An echoWriter is echo's Response. echo writes the error that a handler returns
// only after every middleware has returned.
type echoWriter interface {
	http.ResponseWriter
	Before(func())
	After(func())
}

// A ginWriter is gin's own writer, and no wrapper of it, which lacks Unwrap. It
// keeps a status to itself until the first write, or until every middleware has
// returned.
type ginWriter interface {
	WriteHeaderNow()
	Unwrap() http.ResponseWriter
}

// fieldOf returns a field of the struct that w points to, or the zero Value.
func fieldOf(w http.ResponseWriter, name string) reflect.Value {
	if v := reflect.Indirect(reflect.ValueOf(w)); v.Kind() == reflect.Struct {
		return v.FieldByName(name)
	}
	return reflect.Value{}
}

// slipUnderGin puts w between gin's writer and the server's, if gin's is the one
// that it was given. On top, w would miss the answer of a handler whose adapter
// keeps c.Writer, and that of an outer middleware which answers for c.Error.
// gin resets the field for its next request.
func (w *response) slipUnderGin() {
	gin, ok := w.ResponseWriter.(ginWriter)
	if !ok {
		return
	}
	field := fieldOf(w.ResponseWriter, "ResponseWriter")
	if !field.CanSet() || field.Type() != reflect.TypeFor[http.ResponseWriter]() {
		return
	}
	w.front = w.ResponseWriter
	w.ResponseWriter = gin.Unwrap()
	field.Set(reflect.ValueOf(underGin{w}))
}

func (w *response) isUnderGin() bool { return w.front != http.ResponseWriter(w) }

// underGin has the methods that gin takes for granted in the server's writer.
type underGin struct{ *response }

func (w underGin) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

func (w underGin) CloseNotify() <-chan bool {
	if notifier, ok := w.ResponseWriter.(interface{ CloseNotify() <-chan bool }); ok {
		return notifier.CloseNotify()
	}
	return nil
}

// frameworkStatus returns the status that a handler has given to a writer such
// as gin's, and whether it is too late to change it. The status is zero if there
// is none; an unwritten 200 is only gin's default.
func frameworkStatus(w http.ResponseWriter) (status int, sent bool) {
	for writer := range writersOf(w) {
		recorder, ok := writer.(interface{ Status() int })
		if !ok {
			continue
		}
		status = recorder.Status()
		sent = status > http.StatusOK
		if gin, ok := writer.(interface{ Written() bool }); ok {
			sent = gin.Written()
		}
		if sent || status > http.StatusOK {
			return status, sent
		}
		break
	}
	return 0, false
}

// lateWriters returns where a framework can still answer for a handler that has
// written nothing.
func (w *response) lateWriters() (echos []echoWriter, gins []*response) {
	for writer := range writersOf(w) {
		if echo, ok := writer.(echoWriter); ok {
			echos = append(echos, echo)
		}
	}
	// An adapter can hide gin's writer from all but the outermost middleware.
	for u := w.upload; u != nil; u = u.outer {
		if u.response.isUnderGin() {
			gins = append(gins, u.response)
		}
	}
	return echos, gins
}

func (w *response) mayAnswerLate() bool {
	echos, gins := w.lateWriters()
	return len(echos)+len(gins) > 0
}

// watch has s told of an answer that begins after the handler has ended. That
// need not pass through w: echo's Gzip, for one, puts back an earlier writer.
func (w *response) watch(s *settlement) {
	w.notify(s)
	echos, gins := w.lateWriters()
	for _, gin := range gins {
		gin.notify(s)
	}
	for _, echo := range echos {
		if status := fieldOf(echo, "Status"); status.CanInt() {
			echo.Before(func() { s.answered(int(status.Int()), echo.Header()) })
		}
	}
}
