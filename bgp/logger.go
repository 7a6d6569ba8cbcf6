package bgp

import (
	"fmt"

	"github.com/osrg/gobgp/v3/pkg/log"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// gobgpLogger passes GoBGP's log to zap.
type gobgpLogger struct{ log *zap.Logger }

func (l gobgpLogger) write(level zapcore.Level, msg string, fields log.Fields) {
	entry := l.log.Check(level, msg)
	if entry == nil {
		return
	}
	list := make([]zap.Field, 0, len(fields))
	for key, value := range fields {
		list = append(list, zap.String(key, fmt.Sprint(value)))
	}
	entry.Write(list...)
}

func (l gobgpLogger) Panic(msg string, f log.Fields) { l.write(zap.PanicLevel, msg, f) }
func (l gobgpLogger) Fatal(msg string, f log.Fields) { l.write(zap.FatalLevel, msg, f) }
func (l gobgpLogger) Error(msg string, f log.Fields) { l.write(zap.ErrorLevel, msg, f) }
func (l gobgpLogger) Info(msg string, f log.Fields)  { l.write(zap.DebugLevel, msg, f) }

// Debug is silent: those messages hold whole routes, marks included.
func (gobgpLogger) Debug(string, log.Fields) {}
func (gobgpLogger) SetLevel(log.LogLevel)    {}
func (gobgpLogger) GetLevel() log.LogLevel   { return log.InfoLevel }

func (l gobgpLogger) Warn(msg string, f log.Fields) {
	// A neighbour may withdraw what it never announced.
	if msg != "No matching path for withdraw found, may be path was not installed into table" {
		l.write(zap.WarnLevel, msg, f)
	}
}
