// A SoapySDR device that passes every call to a server on loopback: see soapy_server.py.
// A call is one line of words. Its answer is "=value", or "!message" for an exception.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <sstream>
#include <stdexcept>

using SoapySDR::Kwargs;
using SoapySDR::Stream;
using std::string;
using Names = std::vector<string>;

class Simulated : public SoapySDR::Device {
    int link;
    size_t channels = 0, sample_bytes = 0;

    void put(const void *data, size_t size) const {
        if (send(link, data, size, MSG_NOSIGNAL) != ssize_t(size)) throw std::runtime_error("device lost");
    }
    void take(void *data, size_t size) const {
        if (recv(link, data, size, MSG_WAITALL) != ssize_t(size)) throw std::runtime_error("device lost");
    }
    template <class... Words> void ask(const Words &...words) const {
        std::ostringstream line;
        line.precision(17);
        ((line << words << ' '), ...) << '\n';
        put(line.str().data(), line.str().size());
    }
    string answer() const {
        string line;
        for (char letter; take(&letter, 1), letter != '\n';) line += letter;
        if (line[0] == '!') throw std::runtime_error(line.substr(1));
        return line.substr(1);
    }
    template <class... Words> string call(const Words &...words) const { return ask(words...), answer(); }
    template <class... Words> double number(const Words &...words) const { return std::stod(call(words...)); }
    static string gain(int side) { return side == SOAPY_SDR_TX ? "tx_gain" : "gain"; }
    Names list(const string &what) const {
        Names names;
        std::istringstream words(call("list", what));
        for (string name; words >> name;) names.push_back(name);
        return names;
    }

public:
    explicit Simulated(const Kwargs &args) : link(socket(AF_INET, SOCK_STREAM, 0)) {
        sockaddr_in address{AF_INET, htons(std::stoi(args.at("port"))), {htonl(INADDR_LOOPBACK)}, {}};
        const int on = 1;
        setsockopt(link, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        if (connect(link, reinterpret_cast<sockaddr *>(&address), sizeof address) != 0) {
            close(link);
            throw std::runtime_error("no such device");
        }
        for (const auto &[key, value] : args) call("argument", key, value);
    }
    ~Simulated() override { close(link); }

    string getDriverKey() const override { return call("driver_key"); }
    string getHardwareKey() const override { return call("hardware_key"); }
    Kwargs getHardwareInfo() const override { return SoapySDR::KwargsFromString(call("info")); }
    size_t getNumChannels(int) const override { return number("channel_count"); }

    void setSampleRate(int, size_t c, double v) override { call("set rate", c, v); }
    double getSampleRate(int, size_t c) const override { return number("get rate", c); }
    void setFrequency(int, size_t c, double v, const Kwargs &) override { call("set frequency", c, v); }
    double getFrequency(int, size_t c) const override { return number("get frequency", c); }
    void setBandwidth(int, size_t c, double v) override { call("set bandwidth", c, v); }
    double getBandwidth(int, size_t c) const override { return number("get bandwidth", c); }
    SoapySDR::RangeList getBandwidthRange(int, size_t) const override { return {{1.5e6, 28e6}, {40e6, 56e6}}; }
    bool hasGainMode(int side, size_t c) const override { return side == SOAPY_SDR_RX && number("has_gain_mode", c); }
    void setGainMode(int, size_t c, bool v) override { call("set automatic", c, v); }
    void setGain(int side, size_t c, double v) override { call("set", gain(side), c, v); }
    double getGain(int side, size_t c) const override { return number("get", gain(side), c); }
    SoapySDR::Range getGainRange(int, size_t) const override { return {0, 76}; }
    Names listAntennas(int, size_t) const override { return list("antenna"); }
    void setAntenna(int, size_t c, const string &v) override { call("set antenna", c, v); }
    string getAntenna(int, size_t c) const override { return call("get antenna", c); }
    Names listClockSources() const override { return list("source"); }
    void setClockSource(const string &v) override { call("set clock_source 0", v); }
    string getClockSource() const override { return call("get clock_source 0"); }
    Names listTimeSources() const override { return list("source"); }
    void setTimeSource(const string &v) override { call("set time_source 0", v); }
    string getTimeSource() const override { return call("get time_source 0"); }
    Names listSensors() const override { return {"ref_locked"}; }
    string readSensor(const string &) const override { return call("locked"); }

    bool hasHardwareTime(const string &) const override { return number("has_time"); }
    long long getHardwareTime(const string &what) const override { return std::stoll(call("get_time", what)); }
    void setHardwareTime(long long ns, const string &what) override { call("set_time", ns, what); }
    void setCommandTime(long long ns, const string &) override { call("set command_time 0", ns); }

    Stream *setupStream(int, const string &format, const std::vector<size_t> &wanted, const Kwargs &args) override {
        string words;
        for (size_t channel : wanted) words += std::to_string(channel) + ',';
        call("setup", format, words, SoapySDR::KwargsToString(args));
        channels = wanted.size();
        sample_bytes = SoapySDR::formatToSize(format);
        return reinterpret_cast<Stream *>(this);
    }
    void closeStream(Stream *) override { call("close"); }
    size_t getStreamMTU(Stream *) const override { return number("get_mtu"); }
    int activateStream(Stream *, int flags, long long ns, size_t count) override {
        return number("activate", flags, ns, count);
    }
    int deactivateStream(Stream *, int, long long) override { return number("deactivate"); }
    int readStream(Stream *, void *const *rows, size_t count, int &flags, long long &ns, long) override {
        int result;
        std::istringstream(call("read", count)) >> result >> flags >> ns;
        for (size_t c = 0; c < channels && result > 0; c++) take(rows[c], result * sample_bytes);
        return result;
    }
    int writeStream(Stream *, const void *const *rows, size_t count, int &flags, long long ns, long) override {
        ask("write", count, flags, ns);
        put(rows[0], count * sample_bytes);
        return std::stoi(answer());
    }
    int readStreamStatus(Stream *, size_t &, int &, long long &, long) override { return number("status"); }
};

static SoapySDR::Registry registration(
    "simulated", [](const Kwargs &args) { return SoapySDR::KwargsList{args}; },
    [](const Kwargs &args) -> SoapySDR::Device * { return new Simulated(args); }, SOAPY_SDR_ABI_VERSION);
