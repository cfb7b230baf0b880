package frameworks_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"

	"connectrpc.com/connect"
	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/quota/quota"
	"github.com/quota/quota/quotahttp"
)

// rpcFrameworks answer a job's error with InvalidArgument.
var rpcFrameworks = map[string]framework{
	"grpc-go":               {serve: serveGRPC, send: callGRPC, dropsLateAnswers: true},
	"Connect":               {serve: serveConnect, send: callConnect()},
	"Connect, uncompressed": {serve: serveConnect, send: callConnect(connect.WithAcceptCompression("gzip", nil, nil))},
	"Connect over gRPC":     {serve: serveConnect, send: callConnect(connect.WithGRPC())},
	"Connect over gRPC-Web": {serve: serveConnect, send: callConnect(connect.WithGRPCWeb())},
}

// statusOf lets the tests expect the same from a call as from a request.
var statusOf = map[codes.Code]int{
	codes.OK:                http.StatusOK,
	codes.InvalidArgument:   http.StatusUnsupportedMediaType,
	codes.ResourceExhausted: http.StatusTooManyRequests,
}

// A declaringReader declares the data in a stream at its end, so that the
// messages' framing does not count.
type declaringReader struct {
	ctx  context.Context
	data io.Reader
	read int64
}

func (r *declaringReader) Read(p []byte) (int, error) {
	n, err := r.data.Read(p)
	r.read += int64(n)
	if errors.Is(err, io.EOF) {
		err = cmp.Or(quotahttp.Declare(new(http.Request).WithContext(r.ctx), "", quota.Usage{Files: 1, Bytes: r.read}), err)
	}
	return n, err
}

// A messageWriter sends each write as a message.
type messageWriter func([]byte) error

func (send messageWriter) Write(p []byte) (int, error) { return len(p), send(bytes.Clone(p)) }

type jobService struct {
	bytestream.UnimplementedByteStreamServer
	do job
}

func (s *jobService) Write(stream bytestream.ByteStream_WriteServer) (err error) {
	defer func() {
		if recover() != nil { // which would end the process
			err = status.Error(codes.Internal, "the handler panicked")
		}
	}()
	answer, err := s.do(stream.Context(), &declaringReader{ctx: stream.Context(), data: dataOf(stream)})
	if err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	return stream.SendMsg(wrapperspb.String(answer))
}

func serveGRPC(do job, limiters []middleware) http.Handler {
	service := grpc.NewServer()
	bytestream.RegisterByteStreamServer(service, &jobService{do: do})
	return wrapAll(service, limiters)
}

func callGRPC(ctx context.Context, server *httptest.Server, body io.Reader, key string) int {
	conn := dial(server)
	defer conn.Close()
	stream, err := bytestream.NewByteStreamClient(conn).Write(metadata.AppendToOutgoingContext(ctx, "Idempotency-Key", key))
	if err != nil {
		return 0
	}
	_, _ = io.Copy(messageWriter(func(p []byte) error { return stream.Send(&bytestream.WriteRequest{Data: p}) }), body)
	if ctx.Err() != nil {
		return 0
	}
	_, err = stream.CloseAndRecv()
	return statusOf[status.Code(err)]
}

const procedure = "/files.Files/Upload"

func serveConnect(do job, limiters []middleware) http.Handler {
	upload := func(ctx context.Context, stream *connect.ClientStream[wrapperspb.BytesValue]) (*connect.Response[wrapperspb.StringValue], error) {
		answer, err := do(ctx, &declaringReader{ctx: ctx, data: &streamReader{next: func() ([]byte, error) {
			if !stream.Receive() {
				return nil, cmp.Or(stream.Err(), io.EOF)
			}
			return stream.Msg().GetValue(), nil
		}}})
		if err != nil {
			return nil, connect.NewError(connect.CodeInvalidArgument, errors.New(err.Error()))
		}
		return connect.NewResponse(wrapperspb.String(answer)), nil
	}
	return wrapAll(connect.NewClientStreamHandler(procedure, upload), limiters)
}

func callConnect(opts ...connect.ClientOption) func(context.Context, *httptest.Server, io.Reader, string) int {
	return func(ctx context.Context, server *httptest.Server, body io.Reader, key string) int {
		transport := &http.Transport{Protocols: new(http.Protocols)}
		transport.Protocols.SetUnencryptedHTTP2(true)
		defer transport.CloseIdleConnections()
		client := connect.NewClient[wrapperspb.BytesValue, wrapperspb.StringValue](&http.Client{Transport: transport}, server.URL+procedure, opts...)
		stream := client.CallClientStream(ctx)
		stream.RequestHeader().Set("Idempotency-Key", key)
		_, _ = io.Copy(messageWriter(func(p []byte) error { return stream.Send(wrapperspb.Bytes(p)) }), body)
		if ctx.Err() != nil {
			return 0
		}
		if _, err := stream.CloseAndReceive(); err != nil {
			return statusOf[codes.Code(connect.CodeOf(err))]
		}
		return http.StatusOK
	}
}
